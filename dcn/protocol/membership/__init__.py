"""Who is alive, who is connected, which command stands, and who may serve it."""
