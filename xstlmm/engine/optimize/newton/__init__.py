"""The damped Newton search."""
