"""The laws that samplers draw from: their masses, fast draws, and how a guide leans on each."""
