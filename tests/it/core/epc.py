"""An HSS and two MMEs on python-diameter's codec. Usage: epc.py HSS_PORT MME1_PORT MME2_PORT

The second MME serves the one subscriber. The first still holds an old context. Each request is printed.
"""

import socket
import sys
import threading

from diameter.message import Avp, Message
from diameter.message import constants as c

TGPP, SLG, SLH = c.VENDOR_TGPP, 16777255, 16777291
MSISDN, IMSI = bytes.fromhex("6131550521f3"), "001010000000001"
# 45.4215 N, 75.685 W, and 57 m at 90%.
ELLIPSE = bytes.fromhex("304099" "7e" "ca2df9" "1414005a")


def value(message: Message, code: int, vendor: int = 0) -> object:
    found = message.find_avps((code, vendor))
    return found[0].value if found else None


def refusal(code: int) -> list[Avp]:
    members = [Avp.new(c.AVP_VENDOR_ID, value=TGPP), Avp.new(c.AVP_EXPERIMENTAL_RESULT_CODE, value=code)]
    return [Avp.new(c.AVP_EXPERIMENTAL_RESULT, value=members)]


def answer(host: str, request: Message) -> list[Avp]:
    success = [Avp.new(c.AVP_RESULT_CODE, value=2001)]
    command = request.header.command_code
    if command == 257:
        application = SLH if host == "hss.test" else SLG
        offer = [Avp.new(c.AVP_VENDOR_ID, value=TGPP), Avp.new(c.AVP_AUTH_APPLICATION_ID, value=application)]
        return success + [
            Avp.new(c.AVP_HOST_IP_ADDRESS, value="127.0.0.1"),
            Avp.new(c.AVP_VENDOR_ID, value=0),
            Avp.new(c.AVP_PRODUCT_NAME, value="epc"),
            Avp.new(c.AVP_VENDOR_SPECIFIC_APPLICATION_ID, value=offer),
        ]
    if command < 1000:
        return success
    imsi = value(request, c.AVP_USER_NAME)
    print(host, command, imsi, flush=True)
    if imsi != IMSI and value(request, 701, TGPP) != MSISDN:
        return refusal(5001)
    if host == "hss.test":
        node = [Avp.new(2402, TGPP, value=b"mme2.test"), Avp.new(2408, TGPP, value=b"test")]
        return success + [Avp.new(c.AVP_USER_NAME, value=IMSI), Avp.new(2401, TGPP, value=node)]
    return success + [Avp.new(1242, TGPP, value=ELLIPSE)] if host == "mme2.test" else refusal(4223)


def converse(host: str, link: socket.socket) -> None:
    stream = link.makefile("rb")
    while head := stream.read(4):
        request = Message.from_bytes(head + stream.read(int.from_bytes(head[1:], "big") - 4), plain_msg=True)
        origin = [Avp.new(c.AVP_ORIGIN_HOST, value=host.encode()), Avp.new(c.AVP_ORIGIN_REALM, value=b"test")]
        reply = Message(request.header, request.find_avps((c.AVP_SESSION_ID, 0)) + answer(host, request) + origin)
        reply.header.is_request = False
        link.sendall(reply.as_bytes())


def serve(host: str, listener: socket.socket) -> None:
    while True:
        threading.Thread(target=converse, args=(host, listener.accept()[0])).start()


for name, port in zip(["hss.test", "mme1.test", "mme2.test"], sys.argv[1:]):
    threading.Thread(target=serve, args=(name, socket.create_server(("127.0.0.1", int(port))))).start()
print("ready", flush=True)
threading.Event().wait()
