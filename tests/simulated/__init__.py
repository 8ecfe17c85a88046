"""Stand-ins for a GPU and for a CUDA graph, so that their code paths are tested on any machine."""
