package peer;

import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.cfg.JsonNodeFeature;
import hookfold.Balance;
import hookfold.Creator;
import hookfold.Crypto;
import hookfold.DigitalCurrency;
import hookfold.Ekyc;
import hookfold.Event;
import hookfold.Failure;
import hookfold.IdentityDocument;
import hookfold.Item;
import hookfold.Money;
import hookfold.OrderEvent;
import hookfold.OrderStatus;
import hookfold.Profile;
import hookfold.Refund;
import hookfold.Tier;
import hookfold.UserEvent;
import java.io.IOException;
import java.math.BigDecimal;
import java.time.Instant;
import java.time.LocalDate;
import java.time.format.DateTimeFormatter;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;

/** Reads the five providers' bodies into the same Avro fields as hookfold. It assumes that they are well formed. */
final class Bodies {
  private static final ObjectReader JSON =
      new ObjectMapper(JsonFactory.builder().enable(StreamReadFeature.USE_FAST_BIG_NUMBER_PARSER).build())
          .enable(DeserializationFeature.USE_BIG_DECIMAL_FOR_FLOATS)
          .configure(JsonNodeFeature.STRIP_TRAILING_BIGDECIMAL_ZEROES, false)
          .readerFor(JsonNode.class);
  private static final DateTimeFormatter DAY_FIRST = DateTimeFormatter.ofPattern("dd-MM-uuuu");
  private static final int SCALE = 18;

  /** Fills in the event, and returns its identity within its entity. */
  static String read(byte[] body, Event event) throws IOException {
    JsonNode root = JSON.readValue(body);
    event.setWarnings(List.of());
    event.setOccurredAt(event.getReceivedAt());
    if (event.getProvider().equals("galaxyjoy")) {
      return galaxyjoy(root, event);
    }
    var order = new OrderEvent();
    order.setItems(List.of());
    event.setOrder(order);
    String identity = switch (event.getProvider()) {
      case "gameso" -> gameso(root, event, order);
      case "carry1st" -> carry1st(root, event, order);
      case "onramp" -> onramp(root, event, order);
      case "divit" -> divit(root, event, order);
      default -> throw new IOException("unknown provider");
    };
    event.setType("order." + (order.getStatus() == null ? "refunded" : lower(order.getStatus().name())));
    return identity;
  }

  private static String galaxyjoy(JsonNode root, Event event) throws IOException {
    JsonNode data = root.get("data");
    event.setType(text(root, "event_type"));
    event.setEntityId(text(data, "id"));
    event.setOccurredAt(Instant.ofEpochSecond(root.get("timestamp").longValue()));
    event.setProviderTimestamp(event.getOccurredAt());
    event.setProviderEventId(text(root, "event_id"));
    event.setProviderVersion(text(root, "version"));
    var profile = new Profile(text(data, "first_name"), text(data, "last_name"), text(data, "email"),
        text(data, "phone_number"), date(data, "date_of_birth", DAY_FIRST), text(data, "custom_data"),
        text(data, "username"), text(data, "country_code"), text(data, "date_of_birth_format"), text(data, "partner"),
        text(data, "sponsor_id"), data.has("partner_information") ? data.get("partner_information").toString() : null);
    var user = new UserEvent(text(data, "member_id"), profile, null, null, null, text(data, "comment"), List.of());
    if (data.has("balance")) {
      user.setBalance(new Balance(amount(data, "balance"), time(data, "balance_updated_at")));
    }
    if (data.has("tier_code")) {
      user.setTier(new Tier(text(data, "tier_code"), text(data, "tier_name"), time(data, "tier_end_date")));
    }
    if (data.has("user_identity_details")) {
      JsonNode details = JSON.readValue(text(data, "user_identity_details"));
      user.setEkyc(new Ekyc(text(details, "status"), text(details, "ekyc_provider"), text(details, "user_id"),
          document(details.path("nation_id_card")), document(details.path("passport"))));
    }
    event.setUser(user);
    return event.getType() + event.getProviderEventId();
  }

  private static IdentityDocument document(JsonNode card) {
    var iso = DateTimeFormatter.ISO_LOCAL_DATE;
    return !card.isObject() ? null : new IdentityDocument(text(card, "name"), date(card, "dob", iso),
        text(card, "gender"), text(card, "nationality"), text(card, "country"), text(card, "province"),
        text(card, "place_of_issue"), date(card, "doi", iso), date(card, "doe", iso));
  }

  private static String gameso(JsonNode root, Event event, OrderEvent order) {
    JsonNode data = root.get("data");
    event.setEntityId(text(data, "order_number"));
    event.setProviderTimestamp(Instant.ofEpochSecond(root.get("timestamp").longValue()));
    order.setStatus(text(root, "event").equals("order.completed") ? OrderStatus.COMPLETED : OrderStatus.FAILED);
    order.setProviderStatus(text(data, "status"));
    order.setMerchantRef(text(data, "reference_id"));
    order.setCustomerId(text(data, "user_id"));
    order.setTotal(new Money(amount(data, "total_amount"), "THB"));
    order.setSubtotal(new Money(amount(data, "subtotal_amount"), "THB"));
    order.setDiscount(new Money(amount(data, "discount_amount"), "THB"));
    order.setFailure(failure(data));
    order.setItems(new ArrayList<>());
    for (JsonNode item : data.path("items")) {
      order.getItems().add(new Item(text(item, "sku"), item.get("quantity").asLong(),
          item.get("completed_quantity").asLong(), item.get("failed_quantity").asLong(),
          amount(item, "subtotal_amount"), amount(item, "discount_amount"), amount(item, "total_amount"),
          text(item, "status"), failure(item)));
    }
    order.setServerId(text(data, "server_id"));
    order.setCharacterId(text(data, "character_id"));
    order.setSourceType(text(data, "source_type"));
    order.setCreatedBy(new Creator(text(data.path("created_by"), "id"), text(data.path("created_by"), "name")));
    order.setCreatedAt(time(data, "created_at"));
    order.setUpdatedAt(time(data, "updated_at"));
    order.setCompletedAt(time(data, "completed_at"));
    event.setOccurredAt(order.getUpdatedAt());
    return text(root, "event") + order.getUpdatedAt().toEpochMilli();
  }

  private static Failure failure(JsonNode owner) {
    String code = text(owner, "failure_code");
    return code == null ? null : new Failure(code, text(owner, "failure_message"));
  }

  private static String carry1st(JsonNode root, Event event, OrderEvent order) {
    event.setEntityId(text(root, "reference"));
    order.setProviderStatus(lower(text(root, "status")));
    order.setStatus(switch (order.getProviderStatus()) {
      case "new" -> OrderStatus.CREATED;
      case "successful" -> OrderStatus.COMPLETED;
      default -> OrderStatus.valueOf(text(root, "status"));
    });
    order.setMerchantRef(text(root, "externalReference"));
    order.setCustomerId(text(root, "playerId"));
    order.setTotal(hundredths(root));
    order.setTotalMinor(root.get("amount").asLong());
    order.setBundleId(text(root, "productBundleId"));
    order.setBundleExternalId(text(root, "productBundleExternalId"));
    order.setTokens(amount(root, "tokensPurchased"));
    JsonNode currency = root.path("digitalCurrency");
    order.setDigitalCurrency(new DigitalCurrency(text(currency, "name"), text(currency, "code")));
    return order.getProviderStatus();
  }

  private static String onramp(JsonNode root, Event event, OrderEvent order) {
    JsonNode payment = root.get("payment");
    event.setEntityId(text(root, "id"));
    order.setProviderStatus(text(root, "status"));
    order.setStatus(OrderStatus.valueOf(upper(order.getProviderStatus())));
    order.setTotal(new Money(amount(payment, "amount"), upper(text(payment, "currency"))));
    order.setCrypto(new Crypto(amount(root, "amount"), upper(text(root, "currency")), text(root, "to_address"),
        text(root, "transactionHash")));
    order.setPaymentMethod(text(payment, "payment_method"));
    order.setPaymentStatus(text(payment, "status"));
    return order.getProviderStatus() + order.getPaymentStatus();
  }

  private static String divit(JsonNode root, Event event, OrderEvent order) throws IOException {
    JsonNode data = root.get("eventData");
    event.setEntityId(text(data, "orderID"));
    event.setProviderEventId(text(root.get("event"), "eventId"));
    event.setDescription(text(root.get("event"), "eventDescription"));
    order.setMerchantRef(text(data, "partnerRef"));
    order.setCustomerId(text(data, "customerID"));
    if (data.has("totalAmount")) {
      order.setTotal(hundredths(data.get("totalAmount")));
      order.setTotalMinor(data.get("totalAmount").get("amount").asLong());
    }
    switch (event.getProviderEventId()) {
      case "2001" -> order.setStatus(OrderStatus.COMPLETED);
      case "4000" -> order.setStatus(OrderStatus.CANCELLED);
      case "4001" -> order.setStatus(OrderStatus.EXPIRED);
      case "2100" -> order.setRefund(new Refund(text(data, "refundRef"), hundredths(data.get("refundAmount"))));
      default -> throw new IOException("unknown event");
    }
    return event.getProviderEventId() + text(data, "refundRef");
  }

  private static String text(JsonNode owner, String name) {
    JsonNode value = owner.get(name);
    return value == null || value.isNull() ? null : value.asText();
  }

  private static BigDecimal amount(JsonNode owner, String name) {
    JsonNode value = owner.get(name);
    return (value.isNumber() ? value.decimalValue() : new BigDecimal(value.asText())).setScale(SCALE);
  }

  private static Money hundredths(JsonNode owner) {
    var amount = BigDecimal.valueOf(owner.get("amount").asLong(), 2).setScale(SCALE);
    return new Money(amount, upper(text(owner, "currency")));
  }

  private static Instant time(JsonNode owner, String name) {
    return owner.hasNonNull(name) ? Instant.parse(text(owner, name)) : null;
  }

  private static LocalDate date(JsonNode owner, String name, DateTimeFormatter format) {
    return owner.hasNonNull(name) ? LocalDate.parse(text(owner, name), format) : null;
  }

  private static String lower(String text) {
    return text.toLowerCase(Locale.ROOT);
  }

  private static String upper(String text) {
    return text.toUpperCase(Locale.ROOT);
  }
}
