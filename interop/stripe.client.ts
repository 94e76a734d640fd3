// Ten calls that the compiler checks against Stripe's published contract. vendors.test.js then compares
// what they send with what Stripe's own SDK sends, and the benchmark times the compiler on this file.
import type { ContractClient, HttpClient } from '../dist/http-client/index.js';
import type { components, paths } from './generated/stripe.js';

type Schemas = components['schemas'];

const headers = {
  'content-type': 'application/x-www-form-urlencoded',
} as const;

/** Its `HttpClient` is registered with `styles: { '*': 'indexed' }`. */
export class StripeClient {
  private readonly api: ContractClient<paths>;

  constructor(http: HttpClient) {
    this.api = http.typed<paths>();
  }

  balance(): Promise<Schemas['balance']> {
    return this.api.get('/v1/balance');
  }

  charge(charge: string): Promise<Schemas['charge']> {
    return this.api.get('/v1/charges/{charge}', {
      params: { charge },
      query: { expand: ['customer', 'invoice.subscription'] },
    });
  }

  async invoices(): Promise<Schemas['invoice'][]> {
    const { data } = await this.api.get('/v1/invoices', {
      query: { created: { gte: 1700000000 }, status: 'open', limit: 3 },
    });
    return data;
  }

  createCustomer(name: string): Promise<Schemas['customer']> {
    return this.api.post('/v1/customers', {
      headers,
      body: {
        name,
        preferred_locales: ['de', 'en'],
        metadata: { 'order id': '7' },
      },
    });
  }

  clearDescription(customer: string): Promise<Schemas['customer']> {
    return this.api.post('/v1/customers/{customer}', {
      params: { customer },
      headers,
      body: { description: '' },
    });
  }

  deleteCustomer(customer: string): Promise<Schemas['deleted_customer']> {
    return this.api.delete('/v1/customers/{customer}', {
      params: { customer },
    });
  }

  pay(idempotencyKey: string): Promise<Schemas['payment_intent']> {
    return this.api.post('/v1/payment_intents', {
      idempotencyKey,
      headers,
      body: {
        amount: 2000,
        currency: 'eur',
        automatic_payment_methods: { enabled: true },
      },
    });
  }

  checkout(): Promise<Schemas['checkout.session']> {
    return this.api.post('/v1/checkout/sessions', {
      headers,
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
  }

  subscribe(customer: string): Promise<Schemas['subscription']> {
    return this.api.post('/v1/subscriptions', {
      headers,
      body: {
        customer,
        items: [{ price: 'price_1' }],
        expand: ['latest_invoice'],
      },
    });
  }

  refund(charge: string): Promise<Schemas['refund']> {
    return this.api.post('/v1/refunds', {
      headers,
      body: { charge, amount: 500 },
    });
  }
}
