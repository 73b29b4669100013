"""Signs and verifies webhooks with the vendors' own libraries, offline.

The argument is a JSON list of requests, each with `vendor`, `secret` and `body`. One with `headers` is verified, and
gives true or false. One without is signed, and gives its headers. The answers are printed as a JSON list.
"""

import json
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import razorpay  # type: ignore[import-untyped]
import stripe
import svix.webhooks
from paddle_billing.Notifications import Secret, Verifier  # type: ignore[import-untyped]

REFUSALS = (
    stripe.SignatureVerificationError,
    svix.webhooks.WebhookVerificationError,
    razorpay.errors.SignatureVerificationError,
)


def sign(vendor: str, secret: str, body: str) -> dict[str, str]:
    if vendor == "stripe":
        return {"Stripe-Signature": stripe.WebhookSignature.generate_signature_header(body, secret)}
    if vendor == "clerk":
        message, now = "msg_1", datetime.now(UTC)
        signature = svix.webhooks.Webhook(secret).sign(message, now, body)
        return {"svix-id": message, "svix-timestamp": str(int(now.timestamp())), "svix-signature": signature}
    raise ValueError(f"the library of {vendor} does not sign")


def verify(vendor: str, secret: str, body: str, headers: dict[str, str]) -> bool:
    """The names of `headers` are in lower case."""
    try:
        if vendor == "stripe":
            return bool(stripe.WebhookSignature.verify_header(body, headers["stripe-signature"], secret, 300))
        if vendor == "clerk":
            svix.webhooks.Webhook(secret).verify(body, headers)
            return True
        if vendor == "razorpay":
            return bool(razorpay.Utility().verify_webhook_signature(body, headers["x-razorpay-signature"], secret))
        if vendor == "paddle":
            request = SimpleNamespace(headers={"Paddle-Signature": headers["paddle-signature"]}, body=body.encode())
            return bool(Verifier(maximum_variance=300).verify(request, Secret(secret)))
    except REFUSALS:
        return False
    raise ValueError(f"the library of {vendor} does not verify")


if __name__ == "__main__":
    requests = json.loads(sys.argv[1])
    print(json.dumps([verify(**request) if "headers" in request else sign(**request) for request in requests]))
