"""A `Trial` that was pickled by swjax 0.1.0 looks for `Plan` here."""

from .planning.plan import Plan

__all__ = ["Plan"]
