"""Compile a function of one draw to machine code that handles a vector's worth of draws at once.

Each number of the function becomes a vector with one draw in each *lane*. So ``effect[group]`` is a
plain load, a sum needs no shuffling, and LLVM has nothing to vectorise. In the order of the work:

- ``lowering`` turns the operations on a tape into the statements of ``program``, with the help of
  ``elementwise`` and ``definitions``.
- ``scheduling`` gathers those statements into loops.
- ``assembly`` writes each kind of loop for LLVM, with ``vectors`` and ``special``.
- ``kernel`` links the loops, and runs them.
- ``compiled`` decides when to do all this, and checks the results. ``loop`` does so for a function
  with a loop whose length varies.
"""

from .compiled import Compiled
from .loop import CompiledLoop

__all__ = ["Compiled", "CompiledLoop"]
