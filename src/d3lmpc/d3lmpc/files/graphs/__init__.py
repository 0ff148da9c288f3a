"""Reads the graph of subsystems from an edge list, GraphML or a MATPOWER case."""
