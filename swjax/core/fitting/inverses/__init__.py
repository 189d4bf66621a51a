"""Ways to apply R^-1 to a trial's data. The solver sees only the interface, `Inverse`."""

from ...model.cells import Cells
from ...model.groups import Groups
from ...model.structures import Structure
from .innovations import InnovationInverse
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
    return InnovationInverse(structure, data) if structure.autoregressive else StateInverse(structure, data)
