"""Where the scheduler's decisions meet the engines."""

from proxy.router.router import Router
from proxy.router.ticket import Ticket, TicketKind

__all__ = ["Router", "Ticket", "TicketKind"]
