"""A route for each operation."""

from collections.abc import Awaitable, Callable
from inspect import Parameter, Signature, getdoc, signature
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from rr_async.service.operations.catalog import OPERATIONS
from rr_async.service.operations.operation import Operation
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import operation_context
from rr_async.service.web.problems import ACTION_FAILURES, READ_FAILURES


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    for operation in OPERATIONS:
        answer = signature(operation.run).return_annotation
        router.add_api_route(
            operation.path,
            _endpoint(operation, gateway),
            methods=[operation.method],
            name=operation.run.__name__,
            description=getdoc(operation.run),
            response_model=answer,
            status_code=204 if answer is None else 200,
            responses=READ_FAILURES if operation.only_reads else ACTION_FAILURES,
        )


def _endpoint(operation: Operation, gateway: GatewayContext) -> Callable[..., Awaitable[Any]]:
    """FastAPI takes a route's parameters from the signature. A GET has its body in the query."""
    model = operation.body_model
    query = dict(model.model_fields) if model is not None and operation.only_reads else {}

    async def endpoint(response: Response, **arguments: Any) -> Any:
        if operation.only_reads:
            response.headers["Cache-Control"] = "no-store"
        if model is not None and query:
            arguments["body"] = model(**{name: arguments.pop(name) for name in query})
        return await operation.run(operation_context(gateway), **arguments)

    def parameter(name: str, kind: Any, default: Any = Parameter.empty) -> Parameter:
        return Parameter(name, Parameter.KEYWORD_ONLY, annotation=kind, default=default)

    parameters = [*operation.path_parameters, parameter("response", Response)]
    for name, field in query.items():
        about = Query(description=field.description, json_schema_extra=field.json_schema_extra)
        kind = Annotated[field.annotation, about, *field.metadata]  # type: ignore[name-defined]
        parameters.append(parameter(name, kind, field.default))
    if model is not None and not query:
        parameters.append(parameter("body", model))
    endpoint.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return endpoint
