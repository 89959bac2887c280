"""The training code of `models/`, under a name that a user's own `models.py` cannot shadow.

A wheel has those files here. In a checkout they are found where they are.
"""

from pathlib import Path

if not Path(__file__).with_name("train.py").exists():
    __path__.append(str(Path(__file__).parents[2] / "models"))
