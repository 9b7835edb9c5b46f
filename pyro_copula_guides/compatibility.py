"""Members that the guides had in version 0.2, whose work now belongs to the tools.

They are attached here, so that the guides themselves import nothing of fitting or diagnostics.
"""

from .diagnostics.advice import changes_to
from .fitting.settled import is_settled, mark_settled
from .fitting.trainable import trainable_for
from .guides import CopulaGuide

CopulaGuide.coordinates = trainable_for
CopulaGuide.suggestions = lambda guide, has_hierarchy: changes_to(guide, has_hierarchy)
CopulaGuide.is_settled = property(is_settled)
CopulaGuide.mark_settled = mark_settled
