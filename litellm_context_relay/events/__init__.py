"""Tells the operator what happened: log lines, headers, stored events and metrics, all from one record."""
