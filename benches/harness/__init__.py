"""What peer-bench.py and scale.py are made of."""
