"""Run a model on records: the compiled and the callback engine, behind `protocol.Engine`."""
