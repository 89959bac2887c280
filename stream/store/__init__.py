"""Only the released path of `Archive`. The store is `stream.sinks.store`."""
