"""The code that writes dashboards/. After a change, run `make dashboards`."""
