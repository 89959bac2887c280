"""Playing a recording into a transport, as a device would."""
