"""Agents as ONNX models."""
