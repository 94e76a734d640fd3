// The ten calls of stripe.client.ts, written for openapi-fetch. The benchmark times the compiler on both.
import type { Client } from 'openapi-fetch';
import type { components, paths } from './generated/stripe.js';

type Schemas = components['schemas'];
type Result<Name extends keyof Schemas> = Promise<Partial<Schemas>[Name]>;

export class StripeClient {
  constructor(private readonly api: Client<paths>) {}

  async balance(): Result<'balance'> {
    return (await this.api.GET('/v1/balance')).data;
  }

  async charge(charge: string): Result<'charge'> {
    const { data } = await this.api.GET('/v1/charges/{charge}', {
      params: {
        path: { charge },
        query: { expand: ['customer', 'invoice.subscription'] },
      },
    });
    return data;
  }

  async invoices(): Promise<Schemas['invoice'][] | undefined> {
    const { data } = await this.api.GET('/v1/invoices', {
      params: {
        query: { created: { gte: 1700000000 }, status: 'open', limit: 3 },
      },
    });
    return data?.data;
  }

  async createCustomer(name: string): Result<'customer'> {
    const { data } = await this.api.POST('/v1/customers', {
      body: {
        name,
        preferred_locales: ['de', 'en'],
        metadata: { 'order id': '7' },
      },
    });
    return data;
  }

  async clearDescription(customer: string): Result<'customer'> {
    const { data } = await this.api.POST('/v1/customers/{customer}', {
      params: { path: { customer } },
      body: { description: '' },
    });
    return data;
  }

  async deleteCustomer(customer: string): Result<'deleted_customer'> {
    const { data } = await this.api.DELETE('/v1/customers/{customer}', {
      params: { path: { customer } },
    });
    return data;
  }

  async pay(idempotencyKey: string): Result<'payment_intent'> {
    const { data } = await this.api.POST('/v1/payment_intents', {
      headers: { 'idempotency-key': idempotencyKey },
      body: {
        amount: 2000,
        currency: 'eur',
        automatic_payment_methods: { enabled: true },
      },
    });
    return data;
  }

  async checkout(): Result<'checkout.session'> {
    const { data } = await this.api.POST('/v1/checkout/sessions', {
      body: {
        mode: 'payment',
        success_url: 'https://shop.example/done?id={CHECKOUT_SESSION_ID}',
        line_items: [
          { price: 'price_1', quantity: 2 },
          { price: 'price_2', quantity: 1, tax_rates: ['txr_1', 'txr_2'] },
        ],
        shipping_address_collection: { allowed_countries: ['US', 'CA'] },
      },
    });
    return data;
  }

  async subscribe(customer: string): Result<'subscription'> {
    const { data } = await this.api.POST('/v1/subscriptions', {
      body: {
        customer,
        items: [{ price: 'price_1' }],
        expand: ['latest_invoice'],
      },
    });
    return data;
  }

  async refund(charge: string): Result<'refund'> {
    const { data } = await this.api.POST('/v1/refunds', {
      body: { charge, amount: 500 },
    });
    return data;
  }
}
