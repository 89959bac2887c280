"""A probe in an exported graph, through which Grad-CAM finds its gradients without a framework."""

from collections.abc import Sequence

import numpy as np
import onnx

from stream.explain.probe import ACTIVATIONS, NUDGE


def add_probe(graph: bytes, shape: Sequence[int | None]) -> bytes:
    """Let callers add a constant to each channel of the `activations` output.

    In `shape`, that output's, only the channel axis is fixed. The constant is an input
    with a default of zero, so ordinary runs neither see it nor change.
    """
    model = onnx.load_from_string(graph)
    shape = [size or 1 for size in shape]
    nodes = model.graph.node
    index, maker = next((i, node) for i, node in enumerate(nodes) if ACTIVATIONS in node.output)
    if not any(ACTIVATIONS in node.input for node in nodes):
        raise ValueError("`activations` must be the very tensor that the rest of the network reads")
    before = f"{ACTIVATIONS}_before_nudge"
    maker.output[list(maker.output).index(ACTIVATIONS)] = before
    nodes.insert(index + 1, onnx.helper.make_node("Add", [before, NUDGE], [ACTIVATIONS]))
    model.graph.input.append(onnx.helper.make_tensor_value_info(NUDGE, onnx.TensorProto.FLOAT, shape))
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(shape, np.float32), NUDGE))
    return bytes(model.SerializeToString())
