"""Ways to apply R^-1 to a trial's data. The solver sees only the interface, `Inverse`."""

from ...model.cells import Cells
from ...model.groups import Groups
from ...model.structures import Structure
from .innovations import InnovationInverse
from .intercept import InterceptInverse
from .interface import Inverse
from .scalar_state import StateInverse
from .woodbury import GroupInverse

__all__ = ["Inverse", "fits_cells", "inverse_for"]


def fits_cells(structure: Structure) -> bool:
    """Whether `Cells` hold all that this structure needs."""
    return structure.state is not None or structure.autoregressive


def inverse_for(structure: Structure, data: Groups | Cells) -> Inverse:
    if isinstance(data, Groups):
        return GroupInverse(structure, data)
    assert fits_cells(structure)
    if structure.autoregressive:
        return InnovationInverse(structure, data)
    return StateInverse(structure, data) if structure.decay_rates else InterceptInverse(structure, data)
