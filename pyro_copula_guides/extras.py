"""Import the packages that only some functions need."""

import importlib
from types import ModuleType


def require(module: str, package: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, "
            f"or install pyro-copula-guides with its [{extra}] extra."
        ) from error
