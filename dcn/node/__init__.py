"""The asyncio process on each Pi: WebSocket links, device polling and health."""
