"""Networks, training and export. A wheel holds them as `stream.training`, so imports here are relative."""
