"""The names by which an exported graph lets Grad-CAM in. Neither is listed on a model's card."""

#: An output: one convolutional layer, as (batch, channels, steps) or (batch, steps, channels).
ACTIVATIONS = "activations"
#: An optional input of three axes, added to that layer: one value per channel.
NUDGE = "nudge"
