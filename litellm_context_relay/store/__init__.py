"""Shared state in Redis, real or embedded. This package knows no feature.

A feature adds its commands to a `Batch`, and `RedisClient.send` sends the batch in one round trip.
"""
