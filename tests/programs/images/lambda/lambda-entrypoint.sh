#!/bin/sh
# Usage: /lambda-entrypoint.sh HANDLER
#
# Outside Lambda nothing serves the runtime API, so the emulator does. It listens on port 8080.
set -- /usr/bin/python3 -m awslambdaric "$@"
[ -n "${AWS_LAMBDA_RUNTIME_API-}" ] || set -- /usr/local/bin/aws-lambda-rie "$@"
exec "$@"
