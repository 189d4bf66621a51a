"""Ways to apply R^-1 to a trial's data. The solver sees only the interface, `Inverse`."""

from ...covariance.random_terms import level_structure
from ...covariance.structures import BLOCK_EXCHANGEABLE, Structure
from ...data.cells import Cells, Earlier, History, Totals
from ...data.groups import Groups
from .cross_sections import InterceptInverse, StateInverse
from .innovations import InnovationInverse
from .interface import Inverse
from .tridiagonal import BlockInverse, OpenDecayInverse
from .woodbury import GroupInverse

Past = type[Earlier] | type[History] | None


def fits_cells(structure: Structure) -> bool:
    """Whether it has an inverse on `Cells`."""
    if structure.in_sds:
        return structure.has_subclusters or not (structure.cohort and structure.decay_rates)
    blocks = BLOCK_EXCHANGEABLE, level_structure(True, False)
    return structure.state is not None or structure.autoregressive or structure in blocks


def needs_people(structure: Structure, one_scale: bool) -> bool:
    """Whether no sums will do, because each person's effect enters the likelihood through the link."""
    return structure.in_sds and structure.cohort and not one_scale


def past_for(structure: Structure, one_scale: bool) -> Past:
    """What a fit needs of the members' earlier outcomes. `one_scale` says that their variance is free of their mean."""
    if not structure.cohort:
        return None
    if structure.autoregressive:
        return Earlier
    return Totals if one_scale and fits_cells(structure) else History


def inverse_for(structure: Structure, data: Groups | Cells) -> Inverse:
    if isinstance(data, Groups):
        return GroupInverse(structure, data)
    assert fits_cells(structure)
    if structure.autoregressive:  # Without visitors, the tridiagonal system is diagonal in the innovations.
        return (InnovationInverse if data.visitors is None else OpenDecayInverse)(structure, data)
    if structure.cohort:
        return BlockInverse(structure, data)
    return (StateInverse if structure.decay_rates else InterceptInverse)(structure, data)
