import onnxruntime
import pytest

from stream.core import models


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_pips_cuda_libraries_are_loaded_once_and_off_standard_output(monkeypatch, capsys):
    providers = ["CUDAExecutionProvider", "CPUExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: providers)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: print("no cuDNN"), raising=False)
    models._preload_cuda.cache_clear()
    for name in ("spo2", "ecg"):
        models.Model(models.SHIPPED / f"{name}.onnx")
    printed = capsys.readouterr()
    assert ("no cuDNN" in printed.out, printed.err.count("no cuDNN")) == (False, 1)
