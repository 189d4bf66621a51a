"""Logistic and Poisson mixed models, by maximum likelihood with the Laplace approximation."""

from ..problem import Solver
from .curvature import effect_variance, likelihood
from .iteration import start, status, step
from .working_model import information

LAPLACE = Solver(start, step, information, likelihood, effect_variance, status)
