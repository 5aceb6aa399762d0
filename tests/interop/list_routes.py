"""Lists a daemon's routes, knowing nothing of its API but what reflection tells.

Usage: list_routes.py unix:SOCKET
       list_routes.py 127.0.0.1:PORT TOKEN_FILE
"""

import sys
from pathlib import Path

import grpc
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest
from grpc_reflection.v1alpha.reflection_pb2_grpc import ServerReflectionStub

SERVICE = "meshgate.v1.Admin"


def main(target: str, token_file: str | None = None) -> None:
    metadata = []
    if token_file:
        token = Path(token_file).read_text().strip()
        metadata.append(("authorization", f"Bearer {token}"))
    channel = grpc.insecure_channel(target)

    question = ServerReflectionRequest(file_containing_symbol=SERVICE)
    reflect = ServerReflectionStub(channel).ServerReflectionInfo
    pool = DescriptorPool()
    for answer in reflect(iter([question]), metadata=metadata):
        for file in answer.file_descriptor_response.file_descriptor_proto:
            pool.Add(FileDescriptorProto.FromString(file))

    method = pool.FindMethodByName(f"{SERVICE}.ListRoutes")
    request = GetMessageClass(method.input_type)()
    list_routes = channel.unary_unary(
        f"/{SERVICE}/{method.name}",
        request_serializer=type(request).SerializeToString,
        response_deserializer=GetMessageClass(method.output_type).FromString,
    )
    while True:
        page = list_routes(request, metadata=metadata)
        for route in page.routes:
            print(
                route.name,
                route.destination,
                f"hops={route.hops} cost={route.path_cost}",
            )
        if not page.next_page_token:
            return
        request.page_token = page.next_page_token


if __name__ == "__main__":
    main(*sys.argv[1:])
