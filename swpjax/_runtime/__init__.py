"""The machinery under the mathematics: input checks, compilation, devices."""
