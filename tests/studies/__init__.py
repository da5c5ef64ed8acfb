"""The Monte Carlo studies behind the manual's figures. They are not part of the test suite."""
