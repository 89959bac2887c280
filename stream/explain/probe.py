"""How an exported graph lets Grad-CAM in. Neither name is listed on a model's card."""

from stream.core.models import Model

#: An output: one convolutional layer, as (batch, channels, steps) or (batch, steps, channels).
ACTIVATIONS = "activations"
#: An optional input of three axes, added to that layer: one value per channel.
NUDGE = "nudge"


def nudge_shape(model: Model) -> list[int] | None:
    """None for a model without the probe."""
    return next(
        (arg.shape for arg in model.session.get_overridable_initializers() if arg.name == NUDGE), None
    )
