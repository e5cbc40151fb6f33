"""Locust load tests. Importing Locust patches the standard library, so only it runs them."""
