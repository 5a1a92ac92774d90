"""Random streams, and draws from discrete laws."""
