"""Forecasts and flexibility as pure computation, without files, sockets, threads or clocks."""
