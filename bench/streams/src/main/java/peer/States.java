package peer;

import hookfold.Event;
import hookfold.Money;
import hookfold.OrderEvent;
import hookfold.OrderState;
import hookfold.OrderStatus;
import hookfold.Profile;
import hookfold.UserState;
import java.util.List;
import java.util.Objects;
import org.apache.avro.specific.SpecificRecordBase;

/** Folds an event into a state, in any order of arrival. Each method says whether there is a new revision. */
final class States {
  /** An order's details have the same order in both records, from this field on. */
  private static final int EVENT_DETAILS = OrderEvent.SCHEMA$.getField("provider_status").pos();
  private static final int STATE_DETAILS = OrderState.SCHEMA$.getField("provider_status").pos();
  private static final int DETAILS = OrderEvent.SCHEMA$.getFields().size() - EVENT_DETAILS;
  private static final int PROFILE_FIELDS = Profile.SCHEMA$.getFields().size();
  private static final int BALANCE = UserState.SCHEMA$.getField("balance").pos();
  private static final int TIER = UserState.SCHEMA$.getField("tier").pos();
  private static final int EKYC = UserState.SCHEMA$.getField("ekyc").pos();

  static boolean foldOrder(Entity entity, OrderState state, Event event) {
    OrderEvent order = event.getOrder();
    OrderStatus before = state.getStatus();
    OrderStatus reported = Objects.requireNonNullElse(order.getStatus(), OrderStatus.PENDING);
    boolean changed = before == null;
    if (changed) {
      entity.stamps = new long[2];
      state.setItems(List.of());
    }
    boolean outranks = reported.ordinal() >= entity.stamps[0];
    entity.stamps[0] = Math.max(entity.stamps[0], reported.ordinal());
    if (reported.compareTo(OrderStatus.PENDING) > 0 && reported.compareTo(OrderStatus.COMPLETED) < 0) {
      entity.stamps[1] = 1;
    }
    for (int i = 0; i < DETAILS; i++) {
      Object value = order.get(EVENT_DETAILS + i);
      if (value != null && (outranks || state.get(STATE_DETAILS + i) == null)) {
        changed |= replace(state, STATE_DETAILS + i, value);
      }
    }
    if (order.getRefund() != null) {
      Money refund = order.getRefund().getAmount();
      Money sum = state.getRefunded();
      state.setRefunded(sum == null ? refund : new Money(sum.getAmount().add(refund.getAmount()), sum.getCurrency()));
      changed = true;
    }
    OrderStatus status = before == null || reported.compareTo(before) > 0 ? reported : before;
    if (status.compareTo(OrderStatus.COMPLETED) >= 0) {
      changed |= state.getConflict() != (entity.stamps[1] == 1);
      state.setConflict(entity.stamps[1] == 1);
      state.setFailure(null);
      if (state.getRefunded() != null && state.getRefunded().getAmount().compareTo(state.getTotal().getAmount()) >= 0) {
        status = OrderStatus.REFUNDED;
      }
    }
    state.setStatus(status);
    state.setPreviousStatus(before);
    revise(state, event);
    return changed || status != before;
  }

  static boolean foldUser(Entity entity, UserState state, Event event) {
    var user = event.getUser();
    boolean changed = state.getRevision() == 0;
    if (changed) {
      entity.stamps = new long[PROFILE_FIELDS + 3];
      state.setProfile(new Profile());
    }
    if (state.getDeleted()) {
      return false;
    }
    revise(state, event);
    state.setMemberId(user.getMemberId());
    if (event.getType().equals("user.deleted")) {
      state.setDeleted(true);
      state.setActivated(false);
      state.setProfile(null);
      state.setBalance(null);
      state.setTier(null);
      state.setEkyc(null);
      return true;
    }
    if (event.getType().equals("user.activated") && !state.getActivated()) {
      state.setActivated(true);
      changed = true;
    }
    long time = event.getOccurredAt().toEpochMilli();
    for (int i = 0; i < PROFILE_FIELDS; i++) {
      changed |= keepLatest(entity, i, time, state.getProfile(), i, user.getProfile().get(i));
    }
    long balanceTime = user.getBalance() == null ? 0 : user.getBalance().getUpdatedAt().toEpochMilli();
    changed |= keepLatest(entity, PROFILE_FIELDS, balanceTime, state, BALANCE, user.getBalance());
    changed |= keepLatest(entity, PROFILE_FIELDS + 1, time, state, TIER, user.getTier());
    return changed | keepLatest(entity, PROFILE_FIELDS + 2, time, state, EKYC, user.getEkyc());
  }

  private static boolean keepLatest(Entity entity, int stamp, long time, SpecificRecordBase to, int at, Object value) {
    if (value == null || time < entity.stamps[stamp]) {
      return false;
    }
    entity.stamps[stamp] = time;
    return replace(to, at, value);
  }

  private static boolean replace(SpecificRecordBase record, int field, Object value) {
    Object before = record.get(field);
    record.put(field, value);
    return !value.equals(before);
  }

  /** Both states begin with the same six fields. */
  private static void revise(SpecificRecordBase state, Event event) {
    state.put(0, event.getSource());
    state.put(1, event.getProvider());
    state.put(2, event.getEntityId());
    state.put(3, (long) state.get(3) + 1);
    state.put(4, event.getEventId());
    state.put(5, event.getReceivedAt());
  }
}
