"""The audit trail's public routes."""

from django.urls import URLPattern

urlpatterns: list[URLPattern] = []
