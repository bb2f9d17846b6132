"""Lets PyPI's torchvision load beside a PyTorch for the CPU, by leaving out operators that no metric uses.

Python imports this file by itself if its folder is in PYTHONPATH.
"""

import sys
from pathlib import Path
from types import ModuleType

FOLDER = Path(__file__).parent


def apply():
    sys.modules.setdefault("torchvision._meta_registrations", ModuleType("nothing"))


if __name__ == "sitecustomize":
    apply()
