"""Every answer that is not a success."""

STATUSES = {
    "bad_request": 400,
    "sql_error": 400,
    "bad_token": 401,
    "token_expired": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "time_limit": 408,
    "request_too_slow": 408,
    "constraint": 409,
    "conflict": 409,
    "request_too_large": 413,
    "result_too_large": 413,
    "value_too_large": 413,
    "database_too_large": 413,
    "too_many_databases": 413,
    "too_many_requests": 429,
    "internal_error": 500,
    "unavailable": 503,
    "outcome_unknown": 504,
}


class Refusal(Exception):
    """Its message goes to the client, so it names nothing of the store or of another tenant."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.status = STATUSES[code]
        self.statement: int | None = None
        """In a batch, the position of the statement at fault."""
