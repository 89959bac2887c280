"""Sources turn MQTT, LSL and recordings into timestamped packets."""
