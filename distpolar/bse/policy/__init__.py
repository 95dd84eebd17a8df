"""What `bse` decides before it solves: the request, the engine, and the attempts in their order."""
