//! Pushes and pulls, sketches and patches, and bad input.
