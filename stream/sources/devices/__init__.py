"""Oximeters and chest straps, read directly over Bluetooth or a serial cable."""
