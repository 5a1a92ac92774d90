"""Replicates over lanes, blocks, threads, devices and hosts."""
