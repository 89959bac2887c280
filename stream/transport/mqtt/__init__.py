"""MQTT: samples in, records out."""
