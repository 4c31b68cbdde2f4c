"""From a PyTensor graph to machine code. Nothing here knows what the graph means."""
