"""The gRPC API, generated from protos/autoslo/v1 by scripts/generate_protos.py."""
