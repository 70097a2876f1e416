"""A function for AWS Lambda's Python runtime."""

import standard


def handler(event, context):
    return {"event": event, "random": standard.draw()}
