"""The laws that samplers draw from: their masses, fast draws, and exponential tilts."""
