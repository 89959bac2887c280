"""Our packages `stream` and `replay` have names that a user's own files may have too."""

import importlib.util
import sys
from pathlib import Path


def check() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in ("stream", "replay"):
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != home / name:
            text = f"{spec.origin} hides apneastream's own package {name!r}, so rename it or work elsewhere."
            if sys.argv[:1] == ["-m"] or Path(sys.argv[0]).stem == "apneastream":
                print(f"apneastream: {text}", file=sys.stderr)
                sys.exit(2)
            raise ImportError(text)
