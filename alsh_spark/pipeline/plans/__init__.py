"""Plans: where the nodes of an index live, and how users reach them.

`base.Plan` is the interface, and `broadcast`, `sharded` and `routed` implement it. `choice` picks one for a catalogue.
The rest of the package holds a plan through `placed.PlacedItems`, and never asks which kind it is.
"""
