"""The asyncio service around the engine: queues, the watchdog, and the cluster."""
