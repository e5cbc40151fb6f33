"""The admin port: who may use it, its API and the status page."""
