"""`apneastream train`."""

import importlib

command = importlib.import_module("stream.training.train").command
