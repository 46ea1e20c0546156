"""The events: a state graph, its hazards, and how its transitions are observed."""
